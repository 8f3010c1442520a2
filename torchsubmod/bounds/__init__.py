"""Upper bounds on the optimum, and the claims that rest on them."""
