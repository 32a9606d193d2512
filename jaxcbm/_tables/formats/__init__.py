"""Readers of files that are no table of text. Each gives named columns, as a data frame would."""
