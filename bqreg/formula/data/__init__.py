"""Tables and columns of any dtype, and checks of what they hold."""
