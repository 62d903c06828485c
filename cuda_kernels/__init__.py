"""Kernel bodies over arrays, and the two back ends that launch them: CUDA and the CPU."""
