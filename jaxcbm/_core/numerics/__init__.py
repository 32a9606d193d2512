"""Random numbers, sums and smooth functions, in forms that compile and differentiate well."""
