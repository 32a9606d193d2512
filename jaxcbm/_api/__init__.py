"""What a user calls: it joins the engine to storage and to reports of progress."""
