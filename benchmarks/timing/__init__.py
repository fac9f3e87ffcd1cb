"""The parts of speed.py: workloads -> cases -> contenders -> measure -> report."""
