"""The paper's learner: its version space, its planner, and a reference implementation."""
