"""Many runs of one scenario with other values: what calibrations and studies share."""
