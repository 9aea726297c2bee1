# Facility location on each row's near neighbours: an approximation for large pools.
name: sparse_facility_location
