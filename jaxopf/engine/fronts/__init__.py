"""Run searches for a front: on the device, or a plain optimizer's."""
