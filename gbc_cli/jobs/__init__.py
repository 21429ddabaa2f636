"""Running a reconstruction in slabs: within a memory limit, resumably, and shared by workers."""
