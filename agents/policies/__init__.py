"""Value functions, the Bellman operator, and the policies that act by them."""
