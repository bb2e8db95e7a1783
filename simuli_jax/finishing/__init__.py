"""What a recording cannot give: the road beneath things, and whole actors."""
