"""What a target's kind implies: its loss, its link, and the law of a new observation."""
