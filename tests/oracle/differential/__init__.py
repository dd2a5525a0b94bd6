"""Generates random scenarios, has Esper answer them, and compares espial with those answers."""
