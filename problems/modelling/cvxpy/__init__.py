"""The CVXPY front end, which turns a model of one scenario into a two-stage problem.

`front_end` calls the steps in turn. `parameters` expresses the random Parameters in a scenario vector ξ,
`compiler` has CVXPY reduce the model to one QP whose data are affine in ξ, and `stage_split` divides that QP
into the two stages.
"""
