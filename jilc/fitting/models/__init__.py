"""The plants that a fit returns."""
