# The destination of `make run`: the receiver that `dev --demo-receiver` starts.
subject: stripe.shop
url: http://127.0.0.1:8082/
bearer: demo-token
