"""Skeletons, motions, kinematics, contacts, retargeting and body models."""
