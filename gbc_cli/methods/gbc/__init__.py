"""The maths of Grewar, Myers and Kingston, shared by every back end."""
