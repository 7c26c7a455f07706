"""Questions about price, for any fit that predicts mean demand."""
