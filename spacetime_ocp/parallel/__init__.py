"""Threads and MPI ranks. A serial run is a team of one."""
