"""A problem as one pytree, and its mathematics on the device."""
