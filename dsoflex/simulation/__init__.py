"""Runs a strategy on given power, and assesses the result. Every analysis rests on this.

Start at `operation.simulate` and `assessment.assess`. Power is in kW and kvar, positive when
consumed. Arrays are [scenario, step, ...].
"""
