"""Translates a PhysiCell project into a scenario, which only names public events.

Names, defaults and meanings are those of the source of PhysiCell 1.14.2.
"""
