"""Applies what events say is due: divisions, deaths and transitions."""
