"""The machine: its cores, memory and signals, and the compiler of kernels."""
