"""What is done with the frames that switches send to the controller: bridging, the gateway and rate limits."""
