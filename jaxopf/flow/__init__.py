"""Batched AC power flow. Arrays keep the batch as their last axis."""
