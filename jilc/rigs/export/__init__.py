"""Write a rig's input and its learner as source code for a controller."""
