"""Proximal operators of a penalty plus the indicator function of a domain."""
