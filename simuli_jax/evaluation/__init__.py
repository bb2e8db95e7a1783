"""How close simulated frames come to recorded ones."""
