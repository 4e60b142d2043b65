"""What joins periods. Arrays are [periods, rows, batch], in p.u. and hours."""
