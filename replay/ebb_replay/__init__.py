"""Traces: formats, the generator, the simulator and live replay."""
