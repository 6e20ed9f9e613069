"""What the commands do: the cycling loop, twin experiments and single analyses."""
