"""What a user says about a model. Nothing here knows of meshes."""
