"""How leaders look for prices, and how followers answer them."""
