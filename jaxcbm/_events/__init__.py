"""What cells do besides pushing: divide, grow, die, feed, crawl. Events know nothing of solvers."""
