"""Generators that give up their voltage to keep Q within its limits.

At each bus that holds a voltage, the slack's too, V is at its setpoint with Q inside its limits, or
Q is at its maximum with V under the setpoint, or at its minimum with V over it:

    clip(V_set - V, Q_min - Q, Q_max - Q) = 0

A network obeys this law if it has `q_limits`. Arrays here run over the buses that those name.
"""
