"""What the traffic is: counters, flow reports, the history of each flow, and its estimated demand."""
