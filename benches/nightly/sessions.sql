-- One row for each page view, marked where it starts a visit: after thirty minutes without a view.

with delivered as (

    select view_id, visitor_id, page_id, viewed_at, received_at, device, seconds_on_page, dt
    from page_views
    where dt = date '${run_date}'

),

views as (

    -- The tracker retries, so a view can arrive twice.
    select *
    from (
        select *, row_number() over (partition by view_id order by received_at desc) as delivery
        from delivered
    ) as numbered
    where delivery = 1

),

with_pages as (

    select
        views.view_id,
        views.visitor_id,
        views.viewed_at,
        views.device,
        views.seconds_on_page,
        pages.section,
        pages.title,
        pages.is_checkout
    from views
    left join pages
        on views.page_id = pages.page_id

),

with_gaps as (

    select
        view_id,
        visitor_id,
        viewed_at,
        device,
        seconds_on_page,
        section,
        title,
        is_checkout,
        lag(viewed_at) over (partition by visitor_id order by viewed_at, view_id) as previous_view_at
    from with_pages

)

select
    view_id,
    visitor_id,
    viewed_at,
    device,
    section,
    title,
    seconds_on_page,
    coalesce(is_checkout, false) as is_checkout,
    unix_seconds(viewed_at) - unix_seconds(previous_view_at) as seconds_since_previous,
    previous_view_at is null or viewed_at > previous_view_at + interval 30 minutes as starts_visit
from with_gaps
