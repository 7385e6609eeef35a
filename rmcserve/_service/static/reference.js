// Starts Swagger UI. Its validator is a service on the internet, so it is off.
SwaggerUIBundle({ url: "openapi.json", dom_id: "#reference", deepLinking: true, validatorUrl: null });
