"""Many scenarios into one table, resumable and on any number of workers."""
