"""The process that fesplit runs in: its stack, its ranks, the compiler, files and times."""
