"""Meters on ports: their wire formats, connections, detection, troubleshooting and simulation."""
