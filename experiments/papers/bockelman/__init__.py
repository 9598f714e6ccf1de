"""Bockelman, Deng, Green, Hines, Lippitt and Sherman: chaotic coexistence in a food web."""
