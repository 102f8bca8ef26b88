"""Probabilistic forecasts of load and PV, and scenarios drawn from them. Start at `models`.

Shapes are written in brackets: Q quantile levels, T steps of the horizon, D days of history, and
`slots` steps of a day. Values keep the unit and the sign of the history that they are made from.
"""
