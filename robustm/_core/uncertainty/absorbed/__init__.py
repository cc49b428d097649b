"""The parts of the covariances that must look at absorbed levels one by one."""
