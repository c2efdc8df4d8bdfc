"""A PEST case as it stands. pyemu reads and writes the formats, and is imported only when one is needed.

`control` has a control file read, and `case` says what its tables mean. `prior` and `covariance` give its Gaussians.
`program` runs its model, in a copy of its folder from `deck`, through the templates of `exchange` and `instructions`.
`leftovers` tells a run from an old one, and `ensembles` are runs as PEST++ keeps them.
"""
