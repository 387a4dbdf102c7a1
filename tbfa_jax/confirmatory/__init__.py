"""A structure that the user states, as a model of free parameters.

`stated` reads it from labels. `entries` turns a group's entries into `Params`, and `ties` says
which of them are free, or equal across groups. `start` begins the fit in `fitting`, which reports
the quantities of `described`. The indices compare it with `saturated`. `modification` tests what
the structure holds fixed, and `scores` predicts its factors.
"""
