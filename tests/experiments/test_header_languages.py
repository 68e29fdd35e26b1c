"""A pump's and a traverse's sheet, headed as labs do in each language."""

import pytest

PUMP = [
    "Flow (L/s),Suction pressure (kPa),Delivery pressure (kPa),Speed (rpm),Power (W)",
    "Подача (л/с),Давление всасывания (кПа),Давление нагнетания (кПа),Частота вращения (об/мин),Мощность (Вт)",
    "Förderstrom (L/s),Saugdruck (kPa),Enddruck (kPa),Drehzahl (U/min),Leistung (W)",
    "Débit (L/s),Pression d'aspiration (kPa),Pression de refoulement (kPa),Vitesse de rotation (tr/min),Puissance (W)",
    "Caudal (L/s),Presión de succión (kPa),Presión de descarga (kPa),Velocidad (rpm),Potencia (W)",
    "Vazão (L/s),Pressão de sucção (kPa),Pressão de recalque (kPa),Rotação (rpm),Potência (W)",
    "流量(L/s),进口压力(kPa),出口压力(kPa),转速(r/min),功率(W)",
]
TRAVERSE = [
    "r (mm),Dynamic pressure (Pa)",
    "Радиус (мм),Динамическое давление (Па)",
    "Radius (mm),Staudruck (Pa)",
    "Rayon (mm),Pression dynamique (Pa)",
    "Radio (mm),Presión dinámica (Pa)",
    "Raio (mm),Pressão dinâmica (Pa)",
    "半径(mm),动压(Pa)",
]


@pytest.mark.parametrize("header", PUMP)
def test_pump_headers_are_recognised(reduced, header):
    result = reduced("protocol,pump", "density,1000 kg/m3", "", header, "1,-10,150,2900,400")
    assert result.points["efficiency"].value == pytest.approx([0.4])


@pytest.mark.parametrize("header", TRAVERSE)
def test_traverse_headers_are_recognised(reduced, header):
    result = reduced("protocol,pitot-traverse", "density,1000 kg/m3", "diameter,50 mm", "", header, "5,2000")
    assert result.points["local_velocity"].value == pytest.approx([2])
