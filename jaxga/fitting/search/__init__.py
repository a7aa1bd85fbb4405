"""Finding each curve's parameters: genetic runs, a finish, and the rounds that drive them."""
