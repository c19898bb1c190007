"""The door: raw cubes, angles and PSFs become one validated sequence."""
