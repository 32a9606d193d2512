"""The Python side of a run: it calls the loop, grows its buffers and collects the results."""
