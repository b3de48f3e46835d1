"""The study of Curtis, Robinson, Royer and Wright, on CUTEst."""
