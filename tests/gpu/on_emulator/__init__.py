"""The parts of test_emulated.py that run on the emulated GPU, in a process of their own."""
