mod handshake;
mod simulation;
