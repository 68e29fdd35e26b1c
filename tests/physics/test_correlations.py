"""Against published check values and the `fluids` library."""

import fluids as peer
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

from labrig.physics import fluids, friction, grids


@pytest.mark.parametrize(
    ("temperature", "density", "viscosity"),
    [(10, 999.7025, 1305.900e-6), (20, 998.2072, 1001.596e-6), (40, 992.2164, 652.729e-6)],
)
def test_water_matches_iapws(temperature, density, viscosity):
    assert (fluids.water_density(temperature), fluids.water_viscosity(temperature)) == approx(
        (density, viscosity), rel=1e-4
    )


@pytest.mark.parametrize(
    ("temperature", "pressure", "humidity", "density"), [(20, 101325, 0.5, 1.199314), (27, 95000, 0.8, 1.090453)]
)
def test_moist_air_matches_cipm_2007(temperature, pressure, humidity, density):
    vapour = fluids.vapour_fraction(humidity, fluids.saturation_pressure(temperature), pressure, temperature)
    assert fluids.moist_air_density(
        pressure, temperature, vapour, fluids.compressibility(pressure, temperature, vapour)
    ) == approx(density, abs=1e-6)


@given(st.floats(4e3, 1e8), st.just(0.0) | st.floats(1e-7, 0.05))
def test_friction_factors_match_fluids(reynolds, roughness):
    root = friction.colebrook(reynolds, roughness)
    assert root == approx(peer.friction.Clamond(reynolds, roughness), rel=1e-11)
    assert friction.colebrook_equation(reynolds, roughness, root) == approx(root, rel=1e-11)
    assert friction.altshul(reynolds, roughness) == approx(peer.friction.Alshul_1952(reynolds, roughness))
    assert friction.blasius(reynolds) == approx(peer.friction.Blasius(reynolds))


def test_single_orifice_matches_2016_paper():
    measured = grids.grid_loss_by_linear_porosity(0.32)
    assert 1 - measured / grids.idelchik_pipe(0.1) == approx(0.28, abs=0.005)
    assert 1 - measured / grids.idelchik_exit(0.1) == approx(0.37, abs=0.015)


def test_relative_flow_matches_2017_paper():
    assert grids.grid_relative_flow(4.9, 0.3) == approx(0.5, abs=0.01)
