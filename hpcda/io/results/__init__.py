"""The output folder, and the files that hpcda writes into it."""
