# Picks that stand in for all rows, weighted by score.
name: facility_location
