"""Units and periods: from the curves of units to those of centres, by one smoothing step."""
